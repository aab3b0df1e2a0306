"""The cell models. Each builds one DAE."""
