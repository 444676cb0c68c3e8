"""The example that ends each command's help."""

EXAMPLES = {
    "assign": "tolerance assign filter.toml --grades 1,2,5",
    "board": "tolerance board analyses/ --prove --reuse runs/rev-a --out runs/rev-b",
    "center": "tolerance center filter.toml --prove --out runs/filter",
    "check": "tolerance check filter.toml --prove --require-pass",
    "compare": "tolerance compare filter.toml --method sqp,hald-madsen",
    "diff": "tolerance diff runs/rev-a runs/rev-b",
    "init": "tolerance init filter.cir --output out --capacitors 2%",
    "jobs": "tolerance jobs --address http://127.0.0.1:8265",
    "netlist": "tolerance netlist filter.asc",
    "optimize": "tolerance optimize filter.toml --starts 8",
    "report": "tolerance report runs/filter",
    "resume": "tolerance resume runs/filter --workers 4",
    "runs": "tolerance runs --json",
    "show": "tolerance show runs/filter",
    "study": "tolerance study filter.toml --scales 0.5,1,2",
    "submit": "tolerance submit filter.toml --address http://127.0.0.1:8265",
    "sweep": "tolerance sweep filter.toml --band 1kHz 100kHz --out response.csv",
    "yield": "tolerance yield filter.toml --samples 100000 --min-yield 99%",
}
