"""What the oldest supported releases cannot do."""

import pytest
import torch

needs_strict_export = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="its strict export cannot trace isinstance with a union"
)
needs_onnx_export = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="its ONNX export fails on in-place operations and on addcmul"
)
needs_nested_compile = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="its compiler tracks the inner module twice, and fails"
)
