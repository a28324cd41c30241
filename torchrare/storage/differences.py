"""What differs between two fingerprints, in words."""

from torchrare.storage.structure import BYTECODE, Entries

TRACED, VALUES = "operations ", "values on test states"
_TOLERANCE = 1e-3  # For those values, which other machines round differently.
_MOST_LISTED = 6


class OtherCode(str):
    """A difference that is known only by a digest, and so may change no number."""


def differences(old: Entries, new: Entries) -> list[str]:
    """What has changed, in words. An entry that only one side has is no evidence."""
    changed = [key for key in old if key in new and not _agree(key, old[key], new[key])]
    notes = {}
    # The test states follow from the start and the dynamics, so values are the last resort.
    for key in [key for key in changed if not key.endswith(VALUES)] or changed:
        owner = key.removesuffix(f".{VALUES}").removesuffix(".code")
        if owner == key and not any(_is_digest(entries[key]) for entries in (old, new)):
            notes[key] = f"{key} was {old[key]} and is now {new[key]}"
        else:
            notes[owner] = OtherCode(
                f"{owner} has other code, constants, captured values or weights"
            )
    # A part that is named explains why the whole has changed.
    listed = [
        note for key, note in notes.items() if not any(k.startswith(f"{key}.") for k in notes)
    ]
    more = [f"and {len(listed) - _MOST_LISTED} more"] if len(listed) > _MOST_LISTED else []
    return listed[:_MOST_LISTED] + more


def _agree(key: str, old: str, new: str) -> bool:
    if old == new:
        return True
    if key.endswith(VALUES):
        (mean, size), (new_mean, new_size) = (map(float, text.split()) for text in (old, new))
        return abs(mean - new_mean) + abs(size - new_size) <= _TOLERANCE * size + 1e-5
    codes = [text.rpartition(" ")[0] for text in (old, new) if text.startswith(BYTECODE[:7])]
    return len(set(codes)) == 2  # Two versions of Python compile one source differently.


def _is_digest(text: str) -> bool:
    word = text.rpartition(" ")[2]
    return len(word) == 16 and set(word) <= set("0123456789abcdef")
