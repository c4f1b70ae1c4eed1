"""An MRI operator that computes only the sampled points. It is several times faster on a CPU."""

import math

import scipy.fft
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchvi._core.tensors import on_host
from torchvi.operators._grid import transformed
from torchvi.operators.base import LinearOperator

# Coils are transformed in groups of so many bytes. They stay in the cache, and the allocator reuses
# their memory.
_GROUP_BYTES = 2**20
# Beyond this prime factor of a size, SciPy's FFT is about twice as fast as torch's.
_LARGEST_FAST_FACTOR = 13


class SampledMRI(LinearOperator):
    """x ↦ weights · (the entries `places` of the plain, unnormalised FFT of each coil · x).

    Args:
        coils: `(*batch, C, H, W)`, in the dtype of the images.
        places: flat positions in the transformed axes.
        weights: `(*batch, 1, 1, len(places))`.
        norm: a bound on the operator's, `(*batch,)`.
        axes: 2, or 1 to transform along the last axis only.
        swapped: whether images are transposed to meet `coils`.
    """

    grid: tuple[int, int]
    is_complex = True
    coils: Tensor
    conjugates: Tensor
    weights: Tensor
    places: Tensor
    bound: Tensor

    def __init__(
        self, coils: Tensor, places: Tensor, weights: Tensor, norm: Tensor, axes: int, swapped: bool
    ) -> None:
        count, height, width = coils.shape[-3:]
        lines = height if axes == 1 else 1
        super().__init__((count * lines * len(places), height * width))
        self.grid = (width, height) if swapped else (height, width)
        self.sizes, self.lines, self.swapped = (height, width)[-axes:], lines, swapped
        self.hold("coils", coils, dims=3, allow_complex=True)
        self.hold("conjugates", coils.conj_physical(), dims=3, allow_complex=True)
        self.hold("weights", weights, dims=3)
        self.hold("bound", norm, dims=0)
        self.register_buffer("places", places)

    def matvec(self, x: Tensor) -> Tensor:
        image = x.unflatten(-1, (1, *self.grid))
        image = image.mT.contiguous() if self.swapped else image
        samples = []
        for coils in self.read("coils", x).split(self._group(x), -3):
            spectra = _fft(coils * image, self.sizes, inverse=False)
            spectra = spectra.flatten(-2).unflatten(-1, (self.lines, math.prod(self.sizes)))
            samples.append(spectra.gather(-1, self.places.expand(*spectra.shape[:-1], -1)))
        return (self.read("weights", x) * torch.cat(samples, -3)).flatten(-3)

    def rmatvec(self, y: Tensor) -> Tensor:
        count, height, width = self.coils.shape[-3:]
        samples = self.read("weights", y) * y.unflatten(-1, (count, self.lines, len(self.places)))
        group, image = self._group(y), None
        for conjugates, part in zip(
            self.read("conjugates", y).split(group, -3), samples.split(group, -3), strict=True
        ):
            spectra = part.new_zeros(*part.shape[:-1], math.prod(self.sizes))
            spectra.scatter_(-1, self.places.expand_as(part), part)
            spectra = spectra.view(*part.shape[:-2], height, width)
            for term in (conjugates * _fft(spectra, self.sizes, inverse=True)).unbind(-3):
                image = term if image is None else image + term
        assert image is not None
        return (image.mT if self.swapped else image).flatten(-2)

    def _norm(self, like: Tensor) -> Tensor:
        return self.read("bound", like).squeeze(-1)

    def _group(self, x: Tensor) -> int:
        one_coil = x.shape[:-1].numel() * self.shape[1] * x.element_size()
        return max(_GROUP_BYTES // max(one_coil, 1), 1)


def _fft(x: Tensor, sizes: tuple[int, ...], inverse: bool) -> Tensor:
    """The unnormalised transform of the last axes, or its adjoint. It may overwrite `x`."""
    norm = "forward" if inverse else "backward"
    plain = on_host(x) and not x.requires_grad and forward_ad.unpack_dual(x).tangent is None
    if plain and any(map(_has_large_factor, sizes)):
        fft = scipy.fft.ifftn if inverse else scipy.fft.fftn
        workers = torch.get_num_threads()
        return torch.from_numpy(fft(x.numpy(), sizes, norm=norm, overwrite_x=True, workers=workers))
    return transformed(torch.fft.ifftn if inverse else torch.fft.fftn, x, sizes, norm)


def _has_large_factor(size: int) -> bool:
    for factor in range(2, _LARGEST_FAST_FACTOR + 1):
        while size % factor == 0:
            size //= factor
    return size > 1
