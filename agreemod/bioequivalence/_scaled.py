# SHIM
from agreemod.bioequivalence._outcomes import (
    ReferenceScaledBioequivalence as ReferenceScaledBioequivalence,
)
