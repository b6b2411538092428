"""Print a wheel's lower bounds as exact pins, for `pip install -c`."""

import re
import sys
from zipfile import ZipFile

with ZipFile(sys.argv[1]) as wheel:
    metadata = wheel.read(next(name for name in wheel.namelist() if name.endswith("/METADATA"))).decode()
for name, bound in re.findall(r"^Requires-Dist: ([\w.-]+)>=([\d.]+)", metadata, re.MULTILINE):
    print(f"{name}=={bound}")
