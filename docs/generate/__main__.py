"""Writes the generated files that are out of date."""

from docs.generate import ROOT, generated_files

for name, text in generated_files().items():
    path = ROOT / name
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")
        print(f"wrote {name}")
