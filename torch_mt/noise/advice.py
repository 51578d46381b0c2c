"""What the user is told of the decisions about noise, and how to overrule each."""

from ..inputs.columns import listing

_TELL = (
    "pass sigma (--sigma), the standard deviation of the noise in one coordinate, or noise_sample (--noise-sample), "
    "samples of the noise alone"
)


def nothing_shown_in_rows(count: int) -> str:
    return (
        f"no noise was found in {count} samples: any that they hold cannot be told from the signal, so it stays in, "
        f"and m(x) gives x back. To have it removed, {_TELL}, or name its kind by noise= (--noise). "
        "For clean data, pass sigma=0"
    )


def nothing_shown(guess: float = 0.0, beside_hum: bool = False) -> str:
    """`guess` is the level that white noise would have, if all of the finest detail were that."""
    to_try = f". A sigma to try is {guess:.2g}, that of its finest detail" if guess else ""
    result = "so nothing but mains hum is removed, if it has any" if beside_hum else "so it comes back as it is"
    return (
        f"no noise was found: any that the data holds cannot be told from its signal, {result}. "
        f"To have it removed, {_TELL}, or name its kind by noise= (--noise){to_try}. For clean data, pass sigma=0"
    )


def kept_channels(places: list[int]) -> str:
    return (
        f"the channels {columns(places, None)} (counted from 0) keep their values: their noise, if they have any, "
        'cannot be told from their signal. Pass noise="diagonal" (--noise) to denoise them too'
    )


def least(count: int, sigma: float) -> str:
    return f"no noise was found in {count} samples, so sigma is set to {sigma:.3g}: {_TELL}"


def guess(sigma: float) -> str:
    return f"sigma cannot be told from the signal, and {sigma:.3g} is a guess: {_TELL}"


def too_low(sigma: float, found: float) -> str:
    return f"sigma = {sigma:g} looks too low: the noise in the data is about {found:.3g}"


def columns(places: list[int], names: list[str] | None) -> str:
    """List columns for a message, by their names or else by their indices."""
    if names:
        return listing(names[place] for place in places)
    return ", ".join(map(str, places[:12])) + (f" and {len(places) - 12} more" if len(places) > 12 else "")


def kept(places: list[int], names: list[str] | None) -> str:
    named = columns(places, names) + ("" if names else " (counted from 0)")
    return (
        f"the columns {named} keep their values: the others do not "
        "predict them, so their noise cannot be told from their signal. Pass keep=[] (--keep-none) to denoise them "
        "too, or name those to keep in keep= (--keep)"
    )


def louder(level: float) -> str:
    return (
        f"the stream's noise has risen to {level:.2g} times that of its first rows, so from now on each row is "
        "denoised at its own level. Pass levels=False (--no-levels) to keep one level"
    )
