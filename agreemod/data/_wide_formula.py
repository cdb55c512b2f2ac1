# SHIM
from agreemod.data._sources import MANY_METHODS as MANY_METHODS
from agreemod.data._sources import refuse_wide as refuse_wide
