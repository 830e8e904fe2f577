"""The signs and codes of currencies that may stand beside a number.

Only these are dropped. Other letters could be a scale, as in 5 MIO.
"""

import re

# Each sign, and the codes that it may stand for.
_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN ARS CLP COP BRL", "US$": "USD", "C$": "CAD",
    "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "NZ$": "NZD", "S$": "SGD", "HK$": "HKD",
    "NT$": "TWD", "MX$": "MXN", "R$": "BRL", "€": "EUR", "£": "GBP EGP", "¥": "JPY CNY",
    "￥": "JPY CNY", "₹": "INR", "Rs": "INR PKR LKR", "₩": "KRW", "₽": "RUB", "₺": "TRY",
    "₪": "ILS", "₦": "NGN", "₱": "PHP", "₫": "VND", "₴": "UAH", "฿": "THB", "Fr": "CHF",
    "kr": "SEK NOK DKK ISK", "zł": "PLN", "Kč": "CZK", "Ft": "HUF", "lei": "RON", "R": "ZAR",
    "RM": "MYR", "Rp": "IDR",
}  # fmt: skip
_CODES_WITHOUT_SIGN = "AED SAR QAR KWD BHD OMR JOD TND MAD KES PEN BGN"
_CODES = " ".join([*_SIGNS.values(), _CODES_WITHOUT_SIGN]).split()
_ABBREVIATIONS = ("Fr.", "kr.", "Rs.")  # signs that may also be written with a point

# The longest come first, so that R$ is not found as R.
_LONGEST_FIRST = sorted({*_SIGNS, *_CODES, *_ABBREVIATIONS}, key=len, reverse=True)
CURRENCY = re.compile("|".join(map(re.escape, _LONGEST_FIRST)))


def may_be_same(one: str, other: str) -> bool:
    """Whether two signs or codes may stand for one currency, as $ and CAD may."""
    return not _codes(one).isdisjoint(_codes(other))


def _codes(sign_or_code: str) -> set[str]:
    return set(_SIGNS.get(sign_or_code, sign_or_code).split())
