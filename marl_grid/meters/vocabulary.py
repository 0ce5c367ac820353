"""What columns are called, in the common European languages. The patterns match the output of `words`."""

from __future__ import annotations

import re

from marl_grid.meters.sheet import words


def _any(whole: str, part: str = "") -> re.Pattern[str]:
    """Matches one of `whole` as a word, or one of `part` anywhere."""
    return re.compile(rf"\b({whole})\b" + (f"|{part}" if part else ""))


YEAR = _any("year|yr|yyyy|jahr|jaar|annee|an|ano|anno|ar|rok|vuosi")
MONTH = _any("month|mon|mo|monat|maand|mois|mes|mese|manad|maned|miesiac")
DAY = _any("day|dy|dd|tag|dag|jour|dia|giorno|dzien")
HOUR = _any("hours?|hr|hh|he|h|stunde|uur|heure|hora|ora|timme|godzina|hodina|tunti")
MINUTE = _any("minutes?|min|minuut|minuto|minut|minuta")
SECOND = _any("s|secs?|seconds?|sekunden?")
PERIOD = _any("period[eo]?|interval+[eo]?|slot|quarter|quarto|viertelstunde|kwartier|sp|ptu|isp")
TIME = _any(
    "t|ts|dt|dates?|data|fecha|utc|gmt|epoch|unix|temps|tempo|tiempo|czas|cas|aika|tid|tidpunkt|dato|last changed",
    "time|stamp|aika|datum|datenum|zeit|tijd|horodat",
)
START = _any(
    "start|starting|from|begin|beginning|beginn|von|ab|van|vanaf|debut|inicio|inizio|desde|fra|fran|od", "^start|^alku"
)
END = _any(
    "end|ending|ended|to|until|he|ende|bis|tot|eind|einde|fin|fine|fim|hasta|til|till|slut", "^end(time|zeit|dat)|^eind"
)
IDENTIFIER = _any(
    "id|ean|mprn|mpan|nmi|prm|pdl|pod|cups|esiid|serial|account|customer|postcode|zip|unnamed|number|table"
    "|duration|resolution|interval length|status|flag|quality",
    "nummer|zahlpunkt",
)
SERIES = _any("entity|statistic|sensor|series|channel|kanal|register|obis|metric|variable|parameter|topic|field")
NOTHING_USED = _any(
    "(no|geen|kein|pas de|aucune|sin|sem|nessun) (consumption|usage|verbruik|verbrauch|consommation|consumo)"
)
READING = _any("readings?|counter|index|odometer|lifetime|cum|lectura|lettura|[12] 8 [0-9]", "cumul|kumul|stand")

REVISION = _any("status|flag|quality|version|sheet|file|estimated?", "valid|kwaliteit|qualit|geschat")
"""A column that tells versions of a reading apart, rather than series."""
PRICE = _any("pris|unit rate|lmp|per [km] ?wh", "price|preis|prijs|prix|precio|prezzo|preco|cena|hinta")
NOT_POWER = _any(
    "temp|speed|direction|dir|gusts?|clouds?|rain|soc|factor|pf|frequency|costs?|kosten|prices?|prijs|prix|precio",
    "temperat|humid|pressure|precip|voltage|spannung|efficien|geschwindig|snelheid|preis",
)
"""Quantities that are neither power nor energy, whatever unit the other columns have."""
COMMODITY = _any("gas|gaz|aardgas|erdgas|water|wasser|eau|heat|warmte|warme|fernwarme")
INVERTER = _any("pv|solar|inverter|mppt?[0-9]*|dc|pac|pdc|sunny|output|yield", "irradia|wechselrichter|omvormer")
"""Words that a PV system's own export has somewhere."""
ENGINE = _any("diesel|genset|generator")

# Roles, in the order in which they are tried.
NO_ROLE = _any(
    "max|min|maximum|minimum|limit|gas|gaz|heat|water|diesel|genset|generator|loss|losses|ev|pump|q|expected"
    "|self (consum|use)[a-z]*|direct|directly|capacity|rated|setpoint|rad|ghi|dni|dhi|poa|sky|diverter|boiler"
    "|(?<!solar )(?<!pv )charger",
    "rea[ck]ti|blind|apparent|schein|forecast|prognos|eigenverbr|direkt ?verbr|autocons|zelfverbr|grenze|wallbox|warme"
    "|radia[tnc]|strahlung|straling|insolation|aardgas|erdgas",
)
WIND = _any("wind|vind", "wind ?(turbine|power|kraft|energ|park|farm|molen)|vindkraft|eolic|eolien")
DISCHARGE = _any("from (the )?battery|aus (der )?batterie|battery out", "discharg|entlad|ontla|decharg|descarg|scaric")
CHARGE = _any(
    "to (the )?battery|in (die )?batterie|battery in|(?<!courbe de )charge|charged|charging|laden|ladung", "geladen"
)
BATTERY = _any("bat|bess|storage|accu|akku", "batter|bateri|speicher")
EXPORT = _any(
    "feed ?in|fed|to (the )?grid|ins netz|grid out|returned|received|sold|sell|selling|bid|surplus|vente|venta|salg"
    "|as k ?wh|k ?wh 28[012]|gelvr|a minus",
    "export|einspeis|eingespeist|ruckliefer|uberschuss|terug|inje[ck]|iniett|immess|immiss|vertid"
    "|exceden|oddan|inmat|verkauf",
)
IMPORT = _any(
    "from (the )?grid|vom netz|grid (in|supply|consumption|use|usage)|delivered|bought|buy|ask|achat|compra"
    "|ae k ?wh|k ?wh 18[012]|a plus|levering|geleverd",
    "import|purchas|bezug|bezogen|afname|afgenomen|soutir|prelev|preliev|pobran|pobor|uttag|offtake",
)
PV = _any(
    "pv[0-9]*|fv|yield|inverter|gen|ertrag|gg",
    "solar|solaire|[fp]h?otovolta|generat|generac|gerac|produ[ckztij]|prodott|erzeug|opwek|opgewekt|opbrengst"
    "|ertrag|zonne|wechselrichter|onduleur|tuotanto|vyrob",
)
LOAD = _any(
    "loads?|consumers|demand|demanda|usage|use|used|home|house|household|last|lastgang|conso|courbe de charge",
    "consum|consomm|verbrauch|verbruik|forbru|zuzyci|kulutus|spotreb|fogyaszt|netzlast",
)
NET = _any("net|grid|netz|netto|mains|reseau|rete|red", "^netz")
_REGISTERS = (
    "t[1-4]|l[123]|ht|nt|hp|hc|day|night|dag|nacht|tag|jour|nuit|(on |off |mid )?peak|offpeak|shoulder|high|low"
    "|(hoog|laag|normaal|dal|piek)(tarief)?|normal|pleines|creuses|punta|llano|valle"
)
REGISTER = _any(f"{_REGISTERS}|phase|tariff")
"""What shows that columns with no other name are parts of one meter."""
TOTALS = {"total", "overall", "sum", "gesamt", "totaal", "totale", "gross"}
FILLERS = {"k", "m", "w", "kw", "wh", "kwh", "power", "energy", "active", "ac", "avg", "in", "leistung", "energie"}
PART = _any(
    f"[a-z]{{0,2}}[1-9][0-9]*|[abc]|{_REGISTERS}|east|west|south|north|ost|sud|nord|oost|zuid", "(?<=[a-z])[1-9][0-9]*"
)
"""What tells the parts of one quantity apart: tariff registers, phases, roofs."""


def is_time_name(name: str) -> bool:
    """Whether a column's name speaks of dates or times."""
    plain = words(name)
    return any(pattern.search(plain) for pattern in (TIME, DAY, HOUR, PERIOD, START, END))
