"""PyTorch's .pt: a tensor, or a dictionary, list or tuple of them."""

import pickletools
import re
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from torchvi._core.tensors import widened
from torchvi._core.text import UnreadableError
from torchvi.io._checks import Contents, open_archive, require_shape

# All that saved tensors refer to. Beside these, weights_only admits constructors, such as
# bytearray, that allocate whatever the file asks for.
_TENSOR_PARTS = re.compile(
    r"torch\._utils _rebuild_(tensor_v[23]|parameter|sparse_tensor)|torch (\w+Storage|Size)"
    r"|torch\.serialization _get_layout|collections OrderedDict"
)


def pt_contents(path: Path) -> Contents:
    _require_only_tensors(path)
    with torch.sparse.check_sparse_tensor_invariants():
        saved = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(saved, list | tuple):
        saved = dict(enumerate(saved))
    items = saved.items() if isinstance(saved, dict) else [("", saved)]
    return {str(key): partial(_as_array, value) for key, value in items}


def _require_only_tensors(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        raise UnreadableError(
            "it is cut short, or not the zip archive that torch.save has written since "
            "PyTorch 1.6. Save it again with torch.save."
        )
    with open_archive(path) as archive:
        if (damaged := archive.testzip()) is not None:
            raise UnreadableError(f"it is damaged: {damaged} fails its checksum.")
        pickles = [archive.read(name) for name in archive.namelist() if name.endswith("data.pkl")]
    for pickle in pickles:
        for code, argument, _ in pickletools.genops(pickle):
            if code.name == "GLOBAL" and not _TENSOR_PARTS.fullmatch(str(argument)):
                raise UnreadableError(
                    f"it holds a Python object ({str(argument).replace(' ', '.')}), which is "
                    "never unpickled. Save a plain tensor, or a dictionary of them."
                )


def _as_array(value: object) -> NDArray[Any]:
    if not isinstance(value, torch.Tensor):
        raise UnreadableError(f"it holds a {type(value).__name__}, not a tensor.")
    require_shape(value.shape)
    return widened(value.detach()).to_dense().numpy(force=True)
