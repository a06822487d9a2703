"""Text as LaTeX that prints it, with no package and whatever the engine."""

import re
import unicodedata

# Characters that are set as mathematics, and the code for each between dollar signs.
_MATHS = {x: x for x in "<>|"} | {"−": "-", "µ": r"\mu", "ς": r"\varsigma", "ο": "o", "′": "'", "°": r"^\circ"}
_MATHS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", (rf"\mathrm{{{x}}}" for x in "ABEZHIKMNOPTX"), strict=True))
# A Greek letter's command is the last word of its name in Unicode, which spells lambda "LAMDA".
_MATHS |= {
    x: "\\" + (str.title if x.isupper() else str.lower)(unicodedata.name(x).split()[-1].replace("MD", "MBD"))
    for x in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
}
_MATHS |= {"×": r"\times", "÷": r"\div", "±": r"\pm", "·": r"\cdot", "∞": r"\infty", "√": r"\surd", "•": r"\bullet"}
_MATHS |= {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "∆": r"\Delta"}
_MATHS |= {"←": r"\leftarrow", "→": r"\rightarrow", "↑": r"\uparrow", "↓": r"\downarrow"}

# Characters that are set as text, and the code for each.
_TEXT = {x: f"\\{x}" for x in "#$%&_{}"} | {x: f"{{{x}}}" for x in "[]*"}
_TEXT |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\`{}", '"': "''"}
_TEXT |= {"–": "{--}", "—": "{---}", "‘": "{`}", "’": "{'}", "“": "{``}", "”": "{''}", "\N{NO-BREAK SPACE}": "~"}
_COMMANDS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i"}
_COMMANDS |= {"…": "dots", "§": "S", "†": "dag", "‡": "ddag", "£": "pounds", "€": "texteuro", "‰": "textperthousand"}
_COMMANDS |= {"©": "copyright", "®": "textregistered", "™": "texttrademark", "¡": "textexclamdown"}
_COMMANDS |= {"¿": "textquestiondown", "½": "textonehalf", "¼": "textonequarter", "¾": "textthreequarters"}
_TEXT |= {x: f"{{\\{name}}}" for x, name in _COMMANDS.items()}

# LaTeX's default font encoding lacks these. T1 has them, and is always loaded.
_IN_T1 = r"{{\fontencoding{{T1}}\selectfont\{}}}"
_T1_COMMANDS = {"«": "guillemotleft", "»": "guillemotright", "‹": "guilsinglleft", "›": "guilsinglright"}
_T1_COMMANDS |= {"„": "quotedblbase", "‚": "quotesinglbase", "ð": "dh", "Ð": "DH", "þ": "th", "Þ": "TH"}
_T1_COMMANDS |= {"đ": "dj", "Đ": "DJ", "ŋ": "ng", "Ŋ": "NG"}
_TEXT |= {x: _IN_T1.format(name) for x, name in _T1_COMMANDS.items()}

# Accents, by Unicode's combining marks.
_ABOVE = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c", "`'^~=u.\"rHv", strict=True))
_ACCENTS = _ABOVE | {"\u0323": "d", "\u0326": "textcommabelow", "\u0327": "c", "\u0328": "k"}
_GREEK_ACCENTS = {"\u0301": "acute", "\u0308": "ddot"}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def _letter(letter: str) -> str:
    """One character as LaTeX. It is left as it is if LaTeX's own fonts cannot print it."""
    if letter in _TEXT or letter in _MATHS:
        return _TEXT.get(letter) or f"${_MATHS[letter]}$"
    if script := _SCRIPTS.get(unicodedata.decomposition(letter).partition(" ")[0]):
        plain = unicodedata.normalize("NFKC", letter).replace("−", "-")
        return rf"${script}{{\mathrm{{{plain}}}}}$" if plain.isascii() else letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATHS and set(marks) <= _GREEK_ACCENTS.keys():
        return "${}{}{}$".format(
            "".join(f"\\{_GREEK_ACCENTS[x]}{{" for x in marks[::-1]), _MATHS[base], "}" * len(marks)
        )
    if not (base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS):
        return letter
    dotless = "\\" * (base in "ij" and marks[0] in _ABOVE)
    accented = f"{_ACCENTS[marks[0]]}{{{dotless}{base}}}"
    # The ogonek, \k, is only in the T1 encoding.
    return _IN_T1.format(accented) if accented.startswith("k") else f"\\{accented}"


def escaped(text: str) -> str:
    """The text in ASCII, but for any letters that need XeLaTeX or LuaLaTeX and a font that has them."""
    pieces = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # two hyphens would join into a dash
    return "{}".join("".join(map(_letter, piece)) for piece in pieces)
