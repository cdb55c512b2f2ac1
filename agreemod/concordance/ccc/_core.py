# SHIM
from typing import Any as Concordance  # noqa
