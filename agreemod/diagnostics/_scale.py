# SHIM
from agreemod.diagnostics._variances import negative_correlation as negative_correlation
from agreemod.diagnostics._variances import scale_shift as scale_shift
