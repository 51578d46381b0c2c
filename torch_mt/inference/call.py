"""What the σ of a call means. It is decoded here, once, and all that follows reads the result."""

from typing import Literal, NamedTuple

from ..model import Model, NoiseTraits
from ..model.traits import UNKNOWN
from .interface import Sigma

Level = Sigma | Literal["auto"]


class CallOptions(NamedTuple):
    """What the σ of a call asks for, decoded into the flags that the later steps read."""

    sigma: Sigma  # in the data's units; None for the level of training, or with `own_level` for that of each row
    own_level: bool  # each row's level is measured
    any_level: bool  # the caller asked for that, so no row is too loud to be familiar
    given: bool  # the caller gave the level, so every row is pulled to the manifold, however unfamiliar it is
    white: bool  # the noise is white, though the frame is for another
    known: bool  # whether anything is known of the noise. If not, σ is 0 and the rows come back as they are.
    traits: NoiseTraits  # what the rows need before and after the operator
    plain: bool  # the operator alone answers it. As a property, torch 2.6 could not trace it.
    tested: bool  # what is removed is tested as noise. With a given level it is not, unless a file is being denoised.


def decode(model: Model, sigma: Level) -> CallOptions:
    traits = model.facts.noise
    given = sigma is not None and not isinstance(sigma, str)
    if given or traits.kind == UNKNOWN:
        # Samplers add white noise, whatever a model was learned under. Noise that the user described is scaled.
        white = traits.learned and traits.kind != "white"
        level = sigma if given and not isinstance(sigma, str) else 0.0
        plain = not (traits.gaps or len(traits.kept) > 0)
        return CallOptions(
            sigma=level,
            own_level=False,
            any_level=False,
            given=True,
            white=white,
            known=given,
            traits=NoiseTraits(gaps=traits.gaps, kept=traits.kept),
            plain=plain,
            tested=False,
        )
    if sigma is None and traits.noiseless:
        raise ValueError(
            "the denoiser learned from clean data (sigma = 0), so it has no noise level of its own: "
            'pass that of the input, as in m(x, 0.1) or m(x, "auto")'
        )
    auto = sigma is not None
    return CallOptions(
        sigma=None,
        own_level=auto or traits.levels_differ,
        any_level=auto,
        given=False,
        white=False,
        known=True,
        traits=traits,
        plain=not auto and traits.plain,
        tested=True,
    )


def decode_own(model: Model) -> CallOptions:
    """The options for rows like those of training. A model of clean data takes each row at the level that it shows."""
    return decode(model, "auto" if model.facts.noise.noiseless else None)
