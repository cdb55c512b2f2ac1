# SHIM
from agreemod.diagnostics._check import omitted_terms as omitted_terms
