from torchpatch.backends.budgets import BUDGETS


def set_budget(monkeypatch, values, device="cpu"):
    """Make the work go in small chunks."""
    monkeypatch.setitem(BUDGETS, device, BUDGETS[device]._replace(values=values))
