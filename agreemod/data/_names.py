# SHIM
from agreemod.data._columns import match_column as match_column
