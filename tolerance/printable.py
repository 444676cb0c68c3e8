"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """`text` without the control characters that a terminal, a font or a comment would act on."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else "?" for letter in text)
