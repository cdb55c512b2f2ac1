# SHIM
from agreemod.bioequivalence._outcomes import USUAL as USUAL
from agreemod.bioequivalence._procedures import ratio_limits as ratio_limits
