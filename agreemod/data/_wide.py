# SHIM
from agreemod.data._sources import stack_wide as stack_wide
