"""Sort texts into many named classes. Needs the extra: pip install -e '.[examples]'.

    python examples/text_classes.py [texts.csv [TEXT_COLUMN [CLASS_COLUMN]]]

The base model is a linear head on MiniLM's sentence embeddings. Without a file, the texts are the
docstrings of this Python's standard library, and a text's class is the module that it comes from.
"""

import argparse
import ast
import sysconfig
from collections import Counter
from pathlib import Path

import pandas as pd
import torch
from torch import nn
from transformers import AutoModel, AutoTokenizer

import omnitorch as ot

NAME = "sentence-transformers/all-MiniLM-L6-v2"
NOT_THE_LIBRARY = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3"}


def docstrings(modules=40):
    """The first paragraph of each function's docstring, in the modules that have the most."""
    root, module_of = Path(sysconfig.get_path("stdlib")), {}
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root).with_suffix("").parts
        if NOT_THE_LIBRARY.isdisjoint(parts):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef) and (text := ast.get_docstring(node)):
                    module_of[text.split("\n\n")[0]] = parts[0]
    kept = dict(Counter(module_of.values()).most_common(modules))
    return pd.DataFrame([row for row in module_of.items() if row[1] in kept], columns=["text", "y"])


@torch.no_grad()
def embed(texts):
    tokenizer, encoder = AutoTokenizer.from_pretrained(NAME), AutoModel.from_pretrained(NAME)
    order = torch.tensor(
        [len(text) for text in texts]
    ).argsort()  # so that batches need little padding
    means = []
    for rows in order.split(128):
        batch = [texts[row] for row in rows]
        tokens = tokenizer(batch, padding=True, truncation=True, max_length=64, return_tensors="pt")
        states = encoder(**tokens).last_hidden_state
        means.append((states * tokens["attention_mask"][..., None]).sum(1))
    return nn.functional.normalize(torch.cat(means))[order.argsort()]


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("path", nargs="?", help="a CSV file with a text and a class in each row")
parser.add_argument("text", nargs="?", default="text", help="its column of texts (default: text)")
parser.add_argument("target", nargs="?", default="y", help="its column of classes (default: y)")
options = parser.parse_args()
table = (
    pd.read_csv(options.path, dtype=str, keep_default_na=False) if options.path else docstrings()
)

torch.manual_seed(0)
x, names = embed(table[options.text].tolist()), table[options.target].to_numpy()
classes = sorted(set(names))
target = torch.tensor([classes.index(name) for name in names])
train, held_out, test = torch.randperm(len(x)).tensor_split([len(x) * 3 // 10, len(x) * 8 // 10])

head = nn.Linear(x.shape[1], len(classes))
optimizer = torch.optim.Adam(head.parameters(), lr=0.02)
for _ in range(300):
    optimizer.zero_grad()
    nn.functional.cross_entropy(head(x[train]), target[train]).backward()
    optimizer.step()

# The target holds names, and classes= says which of the head's columns each one has.
omni = ot.fit(head, (x[held_out], names[held_out]), task="multiclass", classes=classes)

print(f"{len(classes)} classes; {len(held_out):,} texts for the fit, {len(test):,} for the test")
with torch.no_grad():
    before = head(x[test]).softmax(1)
for name, preds in [("before", before), ("after", omni(x[test]))]:
    log_loss = nn.functional.nll_loss(preds.log(), target[test])
    accuracy = (preds.argmax(1) == target[test]).float().mean()
    top = ot.functional.top_label_calibration_error(preds, target[test])
    print(f"{name}: log-loss {log_loss:.3f}, accuracy {accuracy:.3f}, top label's error {top:.3f}")

chance, column = omni(x[test[:1]])[0].max(0)
print(f"{table[options.text][int(test[0])]!r} -> {omni.classes[column]} ({chance:.2f})")
