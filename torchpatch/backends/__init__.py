"""How a primitive runs: by its torch definition, or by a kernel that a back end has registered. `selection` chooses."""
