import pytest
import torch

from torch_mt.ideal import ideal_denoiser


@pytest.mark.parametrize("dilation", [0.2, None])
def test_an_ideal_circle_needs_its_tunnels_at_the_antipode(dilation):
    angles = torch.linspace(0, 2 * torch.pi, 2001)[:-1]
    points, tangents = torch.stack([angles.cos(), angles.sin()], 1), torch.stack([-angles.sin(), angles.cos()], 1)
    model = ideal_denoiser(
        points, tangents[:, None], 0.01, spacing=0.05, edge_radius=0.15, dilation=dilation, tunnel_spacing=0.3
    )
    gaps = torch.cdist(model.landmarks, model.landmarks) + torch.eye(model.num_landmarks)
    assert gaps.min() > 0.05 >= torch.cdist(points, model.landmarks).amin(1).max()
    ends = model.landmarks[model.locate(points, search="101", step_radius=0.1, eps1=0.1, eps2=0.03).landmark]
    assert ((ends - points).norm(dim=1).max() < 0.06) == (dilation is not None)
