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

# Roles, in the order in which they are tried.
NO_ROLE = _any(
    "max|min|maximum|minimum|limit|soc|gas|heat|water|wind|diesel|genset|generator|loss|losses|ev|pump|q|expected"
    "|self (consum|use)[a-z]*|direct|directly|capacity|rated|setpoint",
    "rea[ck]ti|blind|apparent|schein|forecast|prognos|eigenverbr|direktverbr|autocons|zelfverbr|grenze|wallbox|warme",
)
DISCHARGE = _any("from (the )?battery|aus (der )?batterie|battery out", "discharg|entlad|ontla|decharg|descarg|scaric")
CHARGE = _any(
    "to (the )?battery|in (die )?batterie|battery in|(?<!courbe de )charge|charged|charging|laden|ladung", "geladen"
)
BATTERY = _any("bat|bess|storage|accu|akku", "batter|bateri|speicher")
EXPORT = _any(
    "feed ?in|fed|to (the )?grid|ins netz|grid out|returned|received|sold|sell|selling|bid|surplus|vente|venta|salg"
    "|2 (8|7|9|29)|as k ?wh|a minus",
    "export|einspeis|eingespeist|ruckliefer|uberschuss|terug|inje[ck]|iniett|immess|immiss|vertid"
    "|exceden|oddan|inmat|verkauf",
)
IMPORT = _any(
    "from (the )?grid|vom netz|grid (in|supply|consumption|use|usage)|delivered|bought|buy|ask|achat|compra"
    "|1 (8|7|9|29)|ae k ?wh|a plus|levering|geleverd",
    "import|purchas|bezug|bezogen|afname|afgenomen|soutir|prelev|preliev|pobran|pobor|uttag|offtake",
)
PV = _any(
    "pv[0-9]*|fv|yield|inverter|gen|ertrag|gg",
    "solar|solaire|[fp]h?otovolta|generat|generac|gerac|produ[ckztij]|prodott|erzeug|opwek|opgewekt|opbrengst"
    "|ertrag|zonne|wechselrichter|onduleur|tuotanto|vyrob",
)
LOAD = _any(
    "loads?|demand|demanda|usage|use|used|home|house|household|last|lastgang|conso|courbe de charge",
    "consum|consomm|verbrauch|verbruik|forbru|zuzyci|kulutus|spotreb|fogyaszt|netzlast",
)
NET = _any("net|grid|netz|netto|mains|reseau|rete|red", "^netz")
PART = _any(
    "[a-z]{0,2}[1-9][0-9]*|[abc]|ht|nt|hp|hc|day|night|dag|nacht|tag|jour|nuit|(on |off |mid )?peak|offpeak"
    "|shoulder|high|low|hoog|laag|normaal|normal|dal|piek|pleines|creuses|punta|llano|valle"
    "|east|west|south|north|ost|sud|nord|oost|zuid",
    "(?<=[a-z])[1-9][0-9]*",
)
"""What tells the parts of one quantity apart: tariff registers, phases, roofs."""


def is_time_name(name: str) -> bool:
    """Whether a column's name speaks of dates or times."""
    plain = words(name)
    return any(pattern.search(plain) for pattern in (TIME, DAY, HOUR, PERIOD, START, END))
