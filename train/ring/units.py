"""The units of the orbit and of the commands. They label figures, and change no number."""

import re
from typing import NamedTuple

# Each of these is the same ratio as µm/µrad.
PER_ANGLE = re.compile(
    r"(|m|milli|u|µ|μ|micro)(m|meters?|metres?)/(\1)rad(ians?)?|mm/millirad(ians?)?", re.IGNORECASE
)


class Units(NamedTuple):
    orbit: str = "µm"
    command: str = "µrad"

    @classmethod
    def parse(cls, text: str) -> "Units":
        """From a response's units, such as "mm/Amps" or "[m]/[rad]"."""
        orbit, _, command = (part.strip(" []") for part in text.partition("/"))
        if not (orbit and command) or PER_ANGLE.fullmatch(f"{orbit}/{command}"):
            return cls()
        return cls(orbit, command)

    def __str__(self) -> str:
        return f"{self.orbit}/{self.command}"
