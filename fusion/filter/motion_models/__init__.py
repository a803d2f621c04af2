"""The motion models, one to a file. `interface.py` says what a model must do."""
