# SHIM
from agreemod.concordance.ccc._pair_source import contrast_keys as contrast_keys
from agreemod.concordance.ccc._pair_source import PairSource

Differences = PairSource  # SHIM
