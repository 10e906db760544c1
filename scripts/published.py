"""Print published results beside ours: Karabatsos (2015), Table 3, and the HDBRR paper."""

import json

from of_tests import ROOT, load_dataset, papers

import bigridge as br


def main():
    reference = json.loads((ROOT / "reference.json").read_text())
    print(f"{'data':<20}{'quantity':<18}{'published':>10}{'bigridge':>12}")
    for name, entry in reference.items():
        if isinstance(entry, dict) and "published" in entry:
            summary = br.summarize(*load_dataset(ROOT / "data", name))
            for quantity, value in entry["published"].items():
                ours = papers.published_value(summary, quantity)
                print(f"{name:<20}{quantity:<18}{value:>10g}{ours:>12.5g}")
    value = reference["phenowheat"]["bayes"]["published"]["mode_of_u"]
    ours = papers.mode_of_u(papers.hdbrr_fit(*load_dataset(ROOT / "data", "phenowheat")))
    print(f"{'phenowheat':<20}{'mode_of_u':<18}{value:>10g}{ours:>12.5g}")


if __name__ == "__main__":
    main()
