"""What a table of biases at decision levels says about itself."""

from typing import Any

from agreemod.report._format import confidence


def bias_table_attrs(name: str, level_name: str, definition: str, alpha: float) -> dict[str, Any]:
    """Return the ``attrs`` from which `table` heads and explains the frame of a ``bias_at``.

    `name` heads the estimates, `level_name` heads the levels, and `definition` is a sentence.
    """
    return {
        "title": f"{name} at decision levels",
        "definition": definition,
        "level": confidence(alpha),
        "labels": {"estimate": name, "level": level_name},
    }
