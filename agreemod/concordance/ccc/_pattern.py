# SHIM
from agreemod.concordance.ccc._estimator import occasions as occasions
from agreemod.concordance.ccc._estimator import rows_at as rows_at
