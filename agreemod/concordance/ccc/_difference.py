# SHIM
from agreemod.concordance.ccc._comparison import Difference as Difference
from agreemod.concordance.ccc._comparison import difference as difference
