"""Read tensors from the files people have, and store models and tracker states. Nothing is unpickled."""

from jaxbtd.io._checkpoints import load_checkpoint, save_checkpoint
from jaxbtd.io._models import load_model, save_model
from jaxbtd.io._recordings import read_signals
from jaxbtd.io._tensor_file import TensorFile, open_tensor, read_tensor
from jaxbtd.io._tensorly import to_tensorly
from jaxbtd.io._xarray import to_xarray

__all__ = [
    "TensorFile",
    "load_checkpoint",
    "load_model",
    "open_tensor",
    "read_signals",
    "read_tensor",
    "save_checkpoint",
    "save_model",
    "to_tensorly",
    "to_xarray",
]
