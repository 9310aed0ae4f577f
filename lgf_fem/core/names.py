"""Names that a study chooses, and that a reader could take for one another."""

import unicodedata
from collections.abc import Iterable


def require_unlike(names: Iterable[str], what: str) -> None:
    """Refuse two that differ only in spaces, letter case, invisible characters or Unicode form."""
    seen: dict[str, str] = {}
    for name in names:
        letters = unicodedata.normalize("NFKC", name).casefold()
        plain = "".join(one for one in letters if not one.isspace() and unicodedata.category(one) not in ("Cc", "Cf"))
        if seen.setdefault(plain, name) != name:
            raise ValueError(
                f"{what} {seen[plain]!a} and {name!a} differ only in spaces, letter case or Unicode form. Spell them "
                "alike if they are one, or else rename one."
            )
