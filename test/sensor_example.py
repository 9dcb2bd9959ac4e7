"""docs/add-a-sensor.md, and the sensor's file that it shows."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[1] / 'docs' / 'add-a-sensor.md').read_text()
EXAMPLE = re.search(r'```python\n(.*?)```', PAGE, re.S)[1]
