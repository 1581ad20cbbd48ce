"""The parts of the ``starlib`` command. Each module adds its own with ``add_command``."""
