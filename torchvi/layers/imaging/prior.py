"""The default prior: a small denoiser that shrinks the responses of learned filters."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchvi.operators.transforms import DCT

_PATCH, _STRIDE, _HIDDEN = 4, 2, 16
_FILTERS = _PATCH**2
# An optimiser moves every parameter at about one rate, and that of the scalars is too fast for the
# filters. So their departure from the cosine basis is stored this many times too large.
_FILTER_SCALE = 10.0
# A response counts as having at least this energy, beside that of the noise.
_LEAST_ENERGY = 0.1
# The usual size of the binary logarithm of that ratio.
_ENERGY_SPREAD = 4.0
# Successive steps cut the image into patches at these offsets, which averages out their seams.
_OFFSETS = ((0, 0), (1, 1), (0, 1), (1, 0))


class Shrinkage(nn.Module):
    """Filters overlapping 4 × 4 patches, multiplies each response by a gain, and puts them back.

    Untrained, the filters are the cosine basis and the gain is Wiener's, z² / (z² + level²).
    Training adjusts the filters, and adds to the gain's logit a small network of the energies of
    all responses nearby. Scaling both the image and `level` scales the result.
    """

    def __init__(self) -> None:
        super().__init__()
        self.analysis = nn.Parameter(torch.zeros(_FILTERS, 1, _PATCH, _PATCH))
        self.synthesis = nn.Parameter(torch.zeros(_FILTERS, 1, _PATCH, _PATCH))
        # The first half of these belongs to the real part, and the second to the imaginary.
        self.slope = nn.Parameter(torch.ones(2 * _FILTERS, 1, 1))
        self.bias = nn.Parameter(torch.zeros(2 * _FILTERS))
        self.expand = nn.Parameter(torch.zeros(2 * _FILTERS, _HIDDEN, 1, 1))
        # A generator of its own makes every new prior the same.
        generator = torch.Generator().manual_seed(0)
        self.reduce, self.reduce_bias = _initial((_HIDDEN, 2 * _FILTERS, 1, 1), generator)
        self.spread, self.spread_bias = _initial((_HIDDEN, 1, 3, 3), generator)
        cosines = DCT((_PATCH, _PATCH)).to_dense().reshape_as(self.analysis)
        self.cosines: Tensor
        self.register_buffer("cosines", cosines, persistent=False)

    def forward(self, image: Tensor, level: Tensor, index: int = 0) -> Tensor:
        """Denoise `(batch, 1 or 2, H, W)` in step `index`. `level` is `(batch, 1, 1, 1)`."""
        (_, channels, height, width), (top, left) = image.shape, _OFFSETS[index % len(_OFFSETS)]
        sides = (left, (width + left) % _STRIDE, top, (height + top) % _STRIDE)
        margins = [_PATCH - _STRIDE + side for side in sides]
        padded = F.pad(image.contiguous() / level, margins, mode="replicate")
        analysis, synthesis = self._weights(channels, image.dtype)
        responses = F.conv2d(padded, analysis, stride=_STRIDE)
        blocks = F.conv2d(self._gains(responses) * responses, synthesis)
        rows = blocks.movedim(1, -1).unflatten(-1, (_STRIDE, _STRIDE, channels)).transpose(2, 3)
        whole = rows.flatten(3, 4).flatten(1, 2).movedim(-1, 1)
        return level * whole.narrow(2, top, height).narrow(3, left, width)

    def _weights(self, channels: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The weights of two convolutions that filter each channel alone.

        The second is the transposed convolution of the synthesis filters, written as a plain one
        that gives a 2 × 2 block of pixels as channels. That is several times faster on a CPU.
        """
        analysis = self.cosines.to(dtype) + self.analysis / _FILTER_SCALE
        synthesis = (analysis + self.synthesis / _FILTER_SCALE) / (_PATCH // _STRIDE) ** 2
        synthesis = F.pixel_unshuffle(synthesis, _STRIDE).flip(2, 3)
        eye = torch.eye(channels, dtype=dtype, device=analysis.device)
        weights = (
            torch.einsum("cd,fhw->cfdhw", eye, analysis.squeeze(1)).flatten(0, 1),
            torch.einsum("cd,fphw->pcdfhw", eye, synthesis).flatten(2, 3).flatten(0, 1),
        )
        first, second = (w.contiguous(memory_format=torch.channels_last) for w in weights)
        return first, second

    def _gains(self, responses: Tensor) -> Tensor:
        count, dtype = responses.shape[1], responses.dtype
        energies = torch.addcmul(responses.new_full((), _LEAST_ENERGY), responses, responses).log2()
        reduce = self.reduce[:, :count].to(dtype) / _ENERGY_SPREAD
        hidden = F.conv2d(energies, reduce, self.reduce_bias.to(dtype)).relu_()
        spread = self.spread.to(dtype), self.spread_bias.to(dtype)
        hidden = F.conv2d(hidden, *spread, padding=1, groups=_HIDDEN).relu_()
        logits = F.conv2d(hidden, self.expand[:count].to(dtype), self.bias[:count].to(dtype))
        return torch.addcmul(logits, self.slope[:count], energies, value=math.log(2)).sigmoid_()


def _initial(
    shape: tuple[int, ...], generator: torch.Generator
) -> tuple[nn.Parameter, nn.Parameter]:
    """The weight and the bias of a convolution, spread evenly within 1/√inputs of zero."""
    bound = torch.Size(shape[1:]).numel() ** -0.5
    weight, bias = (
        torch.rand(size, generator=generator, device="cpu").to(torch.get_default_device())
        for size in (shape, shape[:1])
    )
    return nn.Parameter(bound * (2 * weight - 1)), nn.Parameter(bound * (2 * bias - 1))
