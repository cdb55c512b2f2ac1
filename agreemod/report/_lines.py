# SHIM
from agreemod.report._plots import equivalence_plot as limits_plot  # noqa: F401
from agreemod.report._plots import line_plot as line_plot
from agreemod.report._plots import shared_span as shared_span
