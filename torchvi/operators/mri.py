"""Cartesian magnetic resonance imaging, with one coil or many."""

import math
from typing import Self

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.complex import complexified
from torchvi._core.tensors import Array, as_point, as_tensor, full_precision, on_host, require
from torchvi.operators._espirit import estimate_coils
from torchvi.operators._grid import transformed
from torchvi.operators._sampled import SampledMRI
from torchvi.operators.base import LinearOperator

# k-space is not centred if the samples in the outer eighths of an axis have so many times the mean
# energy of the others. On a shorter axis that could be chance.
_OFF_CENTRE, _SHORTEST_CHECKED = 10.0, 16


class MRI(LinearOperator):
    """x ↦ mask · F(coil · x) for each coil: a flat image to flat k-space, `(*batch, C·H·W)`.

    F is the centred unitary transform, `fftshift(fft2(ifftshift(·), norm="ortho"))`. The result is
    complex, and zero where the mask is.

    Args:
        mask: `(*batch, H, W)`, true where k-space is sampled, with frequency 0 at the centre.
            With coils, `(1, W)` or `(H, 1)` stands for whole lines.
        coils: the sensitivities, `(*batch, C, H, W)`. None means one uniform coil.

    Examples:
        >>> MRI(torch.ones(2, 2))([1, 1, 1, 1]).abs().round()
        tensor([0., 0., 0., 2.])
    """

    grid: tuple[int, int]
    is_complex = True
    mask: Tensor
    coils: Tensor | None

    def __init__(self, mask: Array, coils: Array | None = None) -> None:
        sampled = as_tensor(mask, "mask")
        maps = None if coils is None else as_tensor(coils, "coils", allow_complex=True)
        count, height, width = _sizes(sampled, maps)
        super().__init__((count * height * width, height * width))
        self.grid = height, width
        if not sampled.is_floating_point():
            sampled = sampled.float()
        require(
            ~((sampled < 0) | (sampled > 1)),
            "mask must hold True and False, or numbers from 0 to 1, but has others. Use mask != 0.",
        )
        require(
            sampled.flatten(-2).ne(0).any(-1),
            "mask is empty, so nothing is measured. It must be true where k-space is sampled.",
        )
        self.hold("mask", sampled, dims=2)
        self._adaptable.add("mask")  # Zeros and ones suit any precision.
        self.hold("coils", coils, dims=3, allow_complex=True)
        batch_shape(self)
        dtype_like(self)

    @classmethod
    def from_kspace(cls, kspace: Array) -> Self:
        """The operator of a scan.

        The coils are estimated from the fully sampled centre by ESPIRiT (Uecker and others, 2014).
        That needs 4 × 4 points around the echo, and uses up to 24 × 24. The coils take up the phase
        of an echo that is off centre, and carry no gradient.

        Args:
            kspace: `(*batch, C, H, W)`, centred, and zero where it is not sampled.

        Returns:
            The operator whose measurements are `kspace.flatten(-3)`.

        Examples:
            >>> kspace = torch.zeros(4, 4, dtype=torch.cfloat)
            >>> kspace[:, 2] = 1
            >>> MRI.from_kspace(kspace).mask[0]
            tensor([0., 0., 1., 0.])
        """
        scan = complexified(as_point(kspace, "kspace", dims=2, allow_complex=True)).detach()
        scan = scan.unsqueeze(0) if scan.ndim == 2 else scan
        if scan.shape[-1] == 2 or scan.shape[-3] > max(scan.shape[-1], 2):
            raise ValueError(
                f"kspace has shape {tuple(scan.shape)}, but must be (*batch, coils, H, W). Move "
                "coils from the end with .movedim(-1, -3), and join a last pair of real and "
                "imaginary parts with torch.view_as_complex."
            )
        require(scan.isfinite(), "kspace holds NaN or infinity. Write 0 where it is not sampled.")
        mask = scan.ne(0).any(-3)
        require(mask.flatten(-2).any(-1), "kspace is empty: one of its scans holds only zeros.")
        _require_centred(scan, mask, "kspace")
        if scan.shape[-3] == 1:
            return cls(mask)
        with full_precision(scan.device):
            pairs = zip(
                scan.reshape(-1, *scan.shape[-3:]), mask.reshape(-1, *mask.shape[-2:]), strict=True
            )
            return cls(mask, torch.stack([estimate_coils(*pair) for pair in pairs]).view_as(scan))

    def matvec(self, x: Tensor) -> Tensor:
        before, after = self._phases(x)
        after = (after * self.read("mask", x)).unsqueeze(-3)
        images = (before * x.unflatten(-1, self.grid)).unsqueeze(-3)
        if self.coils is not None:
            images = self.read("coils", x) * images
        return (after * transformed(torch.fft.fftn, images, self.grid, "ortho")).flatten(-3)

    def rmatvec(self, y: Tensor) -> Tensor:
        before, after = self._phases(y)
        after = (after * self.read("mask", y)).unsqueeze(-3)
        images = transformed(torch.fft.ifftn, after.conj() * self._kspace(y), self.grid, "ortho")
        if self.coils is not None:
            images = self.read("coils", y).conj() * images
        return (before.conj() * images.sum(-3)).flatten(-2)

    def _sensitivity(self, like: Tensor) -> Tensor:
        """The root sum of squares of the coils at each pixel, `(*batch, H·W)`."""
        if self.coils is None:
            return like.real.new_ones(self.shape[1])
        coils = complexified(self.read("coils", like))
        squares = (coils.real.square() + coils.imag.square()).sum(-3).flatten(-2)
        return torch.where(squares == 0, 0.0, torch.where(squares == 0, 1.0, squares).sqrt())

    def _norm(self, like: Tensor) -> Tensor:
        # It is the norm at full sampling, and close to it wherever the centre is sampled.
        return self.read("mask", like).amax((-2, -1)) * self._sensitivity(like).amax(-1)

    def _require_measurements(self, y: Tensor) -> None:
        if on_host(y) and on_host(self.mask):
            _require_centred(self._kspace(y.detach()), self.mask.detach(), "y")

    def _reduced(self, y: Tensor) -> tuple[LinearOperator, Tensor]:
        mask, kspace = self.read("mask", y).unsqueeze(-3), self._kspace(y)
        if not on_host(mask) or mask.requires_grad or mask.numel() == 0:
            return self, torch.where(mask == 0, 0, kspace).flatten(-3)
        before, after = self._phases(y)
        coils = before.unsqueeze(0) if self.coils is None else self.read("coils", y) * before
        kspace, mask = kspace * after.conj(), mask.expand(*mask.shape[:-2], *self.grid)
        # Along an axis that is sampled in full, the transform of y is undone once and for all.
        swapped = not _has_whole_columns(mask) and _has_whole_columns(mask.mT)
        if swapped:
            mask, coils, kspace = mask.mT, coils.mT.contiguous(), kspace.mT
        axes = 1 if _has_whole_columns(mask) else 2
        mask = mask[..., :1, :] if axes == 1 else mask.flatten(-2).unsqueeze(-2)
        places = mask.flatten(0, -2).ne(0).any(0).nonzero().squeeze(-1)
        kspace, mask = kspace if axes == 1 else kspace.flatten(-2).unsqueeze(-2), mask[..., places]
        samples = torch.where(mask == 0, 0, kspace[..., places])
        if axes == 1:
            samples = transformed(torch.fft.ifftn, samples.mT, samples.shape[-2:-1], "ortho").mT
        weights = mask / math.prod(coils.shape[-axes:]) ** 0.5
        B = SampledMRI(coils, places, weights, self._norm(y.real), axes, swapped)
        return B, samples.flatten(-3)

    def _kspace(self, y: Tensor) -> Tensor:
        return y.unflatten(-1, (self.shape[0] // self.shape[1], *self.grid))

    def _phases(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The factors, of the image and of k-space, that stand in for the two shifts."""
        (a, b), (c, d) = (_ramps(size, like.real) for size in self.grid)
        return torch.outer(a, c), torch.outer(b, d)


def _has_whole_columns(mask: Tensor) -> bool:
    return bool((mask == mask[..., :1, :]).all())


def _ramps(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """exp(2πi·cj/n) and exp(2πi·c(j − c)/n) for each place j, with the centre c = ⌊n/2⌋."""
    places, centre = torch.arange(size, device=like.device), size // 2
    turns = (centre * torch.stack([places, places - centre]) % size).to(like.dtype) / size
    first, second = torch.polar(torch.ones_like(turns), 2 * math.pi * turns).unbind()
    return first, second


def _sizes(mask: Tensor, coils: Tensor | None) -> tuple[int, int, int]:
    """The number of coils, the height and the width."""
    if mask.ndim < 2 or 0 in mask.shape[-2:]:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but must be (*batch, H, W). "
            "For a mask of columns, pass mask.expand(H, W)."
        )
    if coils is None:
        return 1, mask.shape[-2], mask.shape[-1]
    sides = zip(mask.shape[-2:], coils.shape[-2:], strict=False)
    if coils.ndim < 3 or coils.shape[-3] == 0 or any(a not in (1, b) for a, b in sides):
        raise ValueError(
            f"coils has shape {tuple(coils.shape)}, but with a mask of shape {tuple(mask.shape)} "
            f"it must be (*batch, coils, {mask.shape[-2]}, {mask.shape[-1]}). If the coils come "
            "last, pass coils.movedim(-1, -3), and for one coil, coils[None]."
        )
    return coils.shape[-3], coils.shape[-2], coils.shape[-1]


def _require_centred(kspace: Tensor, mask: Tensor, name: str) -> None:
    """Raise if most of the energy lies at the edges, as it does in the output of `fft2`."""
    parts = torch.view_as_real(complexified(kspace).resolve_conj())
    energy = parts.square().sum(-4).sum(-1) * (mask != 0)
    for dim, size in zip((-1, -2), kspace.shape[-2:], strict=True):
        if size < _SHORTEST_CHECKED:
            continue
        profile = torch.stack([energy, (mask != 0).expand_as(energy)]).sum(dim)
        edges = profile[..., : size // 8].sum(-1) + profile[..., -(size // 8) :].sum(-1)
        middle = profile[..., size // 8 : -(size // 8)].sum(-1)
        require(
            ~(edges[0] * middle[1].clamp(min=1) > _OFF_CENTRE * middle[0] * edges[1]),
            f"{name} is not centred: its energy lies at the edges of k-space. Shift it, and its "
            f"mask, with torch.fft.fftshift(kspace, dim=(-2, -1)).",
        )
