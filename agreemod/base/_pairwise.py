# SHIM
from agreemod.base._rows import MOST_PAIRS as MOST_PAIRS
from agreemod.base._rows import pair_table as pair_table
