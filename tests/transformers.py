"""N-section 10:1 transformers as problem files."""


def transformer(sections, loss=False):
    """With `loss`, a small resistor follows each section."""
    share = "5%" if sections <= 12 else "2%"
    lines = [f'name = "transformer{sections}"', "[parameters]"]
    elements = []
    for k in range(1, sections + 1):
        lines.append(f'l{k} = {{ value = 1, tolerance = "{share}" }}')
        lines.append(f'Z{k} = {{ value = {10 ** ((k - 0.5) / sections)}, tolerance = "{share}" }}')
        elements.append(f'{{ type = "line", z0 = "Z{k}", quarter_waves = "l{k}" }},')
        elements += ['{ type = "resistor", connect = "series", value = 0.002 },'] * loss
    lines += ["[circuit]", 'kind = "cascade"', "source = 1", "load = 10", "f0 = 1e9"]
    lines += ["elements = [", *elements, "]"]
    lines += ["[[specs]]", 'response = "reflection"', "band = [0.5e9, 1.5e9]", "upper = 0", ""]
    return "\n".join(lines)


def enumerated(sections):
    """With a lower limit on reflection, which never binds, but which no pruning can serve."""
    return transformer(sections) + "lower = -1\n"
