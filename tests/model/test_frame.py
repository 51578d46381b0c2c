import pytest
import torch

from tests.support import randn
from torch_mt.model import Frame, Scaling, Subspace, Whitener

SCALING = Scaling(randn(6).double(), 1 + randn(6, seed=1).double().abs())
WHITENER = Whitener(torch.eye(6) + 0.3 * randn(6, 6, seed=2).tril(-1))
AXES = torch.linalg.qr(randn(6, 2, seed=3)).Q.T
FRAMES = {
    "scaling": Frame(SCALING),
    "whitener": Frame(SCALING, WHITENER),
    "whitener as a subspace": Frame(SCALING, WHITENER, Subspace.whitening(WHITENER, 6)),
    "subspace": Frame(SCALING, None, Subspace(AXES, AXES)),
    "both": Frame(SCALING, WHITENER, Subspace(WHITENER.encode_adjoint(AXES), WHITENER.decode(AXES))),
}
X = randn(5, 6, seed=4).double()


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_decoding_is_a_right_inverse_of_encoding(frame):
    z = frame.encode(X)
    torch.testing.assert_close(frame.encode(frame.decode(z)), z, rtol=0, atol=1e-5)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_adjoints_are_those_of_autograd(frame):
    z = randn(*frame.reduce(X).shape, seed=5).double()
    torch.testing.assert_close(frame.reduce_adjoint(z), torch.func.vjp(frame.reduce, X)[1](z)[0])
    torch.testing.assert_close(frame.expand_adjoint(X), torch.func.vjp(frame.expand, z)[1](X)[0])
