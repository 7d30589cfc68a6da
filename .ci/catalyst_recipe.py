"""Runs the manual's recipe for qjit, which needs Catalyst."""

import re
from pathlib import Path

import numpy as np

page = Path(__file__).parent.parent / "docs" / "qjit.md"
names: dict = {}
exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
np.testing.assert_allclose(names["gradient"], -np.sin([0.4, 0.9]) * np.cos([0.9, 0.4]), atol=1e-8)
print("The recipe for qjit is right")
