# SHIM
from agreemod.diagnostics._formula import shared_variances as shared_variances
