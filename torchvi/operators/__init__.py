"""Linear operators, and monotone maps to be the f of a variational inequality."""

from torchvi.operators.algebra import hstack, vstack
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal, Identity, Mask
from torchvi.operators.filters import Convolution, FiniteDifference
from torchvi.operators.maps import Affine, Gradient
from torchvi.operators.matrix_free import MatrixFree
from torchvi.operators.mri import MRI
from torchvi.operators.network import MonotoneNetwork
from torchvi.operators.radon import Radon
from torchvi.operators.sparse import Sparse
from torchvi.operators.transforms import DCT, Fourier
from torchvi.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "MRI",
    "Affine",
    "Convolution",
    "Dense",
    "Diagonal",
    "FiniteDifference",
    "Fourier",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "MatrixFree",
    "MonotoneNetwork",
    "Radon",
    "Sparse",
    "Wavelet",
    "hstack",
    "vstack",
]
