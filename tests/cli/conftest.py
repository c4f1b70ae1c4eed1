from tests.training.conftest import environment, folder, torchvi

__all__ = ["environment", "folder", "torchvi"]
