# SHIM
from agreemod.structural.regression._passing_bablok import (
    PassingBablokResults as PassingBablokResults,
)
