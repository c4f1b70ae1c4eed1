"""What only the pinned torch is held to."""

import pytest
import torch

OLD_TORCH = torch.__version__ < "2.13"
one_graph = pytest.mark.skipif(OLD_TORCH, reason="fullgraph=True is promised from torch 2.13")
