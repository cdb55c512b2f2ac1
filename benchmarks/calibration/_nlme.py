"""nlme's log-likelihood for many small data sets, from one R process."""

import shutil
import subprocess
from functools import cache

import pandas as pd

_SERVER = """
library(nlme)
input <- file("stdin", "r")
while (length(call <- readLines(input, 1))) {
  d <- read.csv(text = gsub(";", "\\n", readLines(input, 1)))
  for (name in c("subject", "method", "centre")) d[[name]] <- factor(d[[name]])
  fit <- function() suppressWarnings(logLik(eval(str2lang(call))))
  cat(format(c(tryCatch(fit(), error = function(e) NaN)), digits = 15), "\\n")
  flush(stdout())
}
"""


@cache
def _process() -> subprocess.Popen[str] | None:
    """Start R, which ends with this process, when its input closes."""
    if shutil.which("Rscript") is None:
        return None
    pipe, script = (
        subprocess.PIPE,
        [x for line in _SERVER.strip().splitlines() for x in ("-e", line)],
    )
    return subprocess.Popen(["Rscript", *script], stdin=pipe, stdout=pipe, text=True)


def nlme_llf(data: pd.DataFrame, formula: str, arguments: str, reml: bool) -> float | None:
    """Return the log-likelihood at which ``lme`` stops; None if it fails or R is not installed."""
    if (r := _process()) is None:
        return None
    assert r.stdin is not None and r.stdout is not None
    options = (
        f'method = "{"REML" if reml else "ML"}", control = list(returnObject = TRUE, apVar = FALSE)'
    )
    table = data.to_csv(index=False, lineterminator=";")
    r.stdin.write(f"lme({formula}, d, {arguments}, {options})\n{table}\n")
    r.stdin.flush()
    value = float(r.stdout.readline())
    return value if abs(value) < float("inf") else None
