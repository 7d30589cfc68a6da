"""The protocol behind each value of the option ``mode``."""

from .reversed import reversed_mode
from .standard import standard
from .tasks import Protocol

PROTOCOLS: dict[str, Protocol] = {"standard": standard, "reversed": reversed_mode}
