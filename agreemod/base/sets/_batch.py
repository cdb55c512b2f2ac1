# SHIM
from agreemod.base.sets._members import BatchRows as BatchRows
