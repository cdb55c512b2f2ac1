# SHIM
from agreemod.diagnostics._shape import in_words as in_words
from agreemod.diagnostics._shape import outlying as outlying
