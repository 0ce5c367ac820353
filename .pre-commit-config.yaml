# The hooks are the programs in .venv, which `make dev` installs, so their versions are those of the lock.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^marl_grid/.*\.pyi?$
        pass_filenames: false
      - id: imports
        name: imports run one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^(marl_grid/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: lock
        name: the lock satisfies pyproject.toml
        entry: .venv/bin/python -m pytest --quiet tests/test_lock.py
        language: system
        files: ^(pyproject\.toml|constraints\.txt)$
        pass_filenames: false
