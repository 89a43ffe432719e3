"""Move a sentiment model to a new domain. Needs the extra: pip install -e '.[examples]'.

DistilBERT was tuned on sentences from film reviews, and is asked here about single words. They come
from the lexicon that vaderSentiment ships, where ten people rated each (Hutto and Gilbert, "VADER:
A Parsimonious Rule-based Model for Sentiment Analysis of Social Media Text", 2014; MIT licence).
"""

import torch
from torch.utils.data import DataLoader, random_split
from transformers import AutoModelForSequenceClassification, AutoTokenizer
from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

import omnitorch as ot

NAME = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForSequenceClassification.from_pretrained(NAME)

lexicon = SentimentIntensityAnalyzer().lexicon
rows = [(word, rating > 0) for word, rating in lexicon.items() if word.isalpha()]
held_out, test, _ = random_split(rows, [0.3, 0.15, 0.55], torch.Generator().manual_seed(0))


def collate(batch):
    words, positive = zip(*batch, strict=True)
    inputs = tokenizer(list(words), padding=True, return_tensors="pt", return_token_type_ids=False)
    return {**inputs, "labels": torch.tensor(positive)}


loader = DataLoader(held_out, batch_size=128, collate_fn=collate)
omni = ot.fit(model, loader, features="pre_classifier")

batch = collate(list(test))
target = batch.pop("labels").float()
with torch.no_grad():
    before = model(**batch).logits.softmax(1)[:, 1]
for name, preds in [("before", before), ("after", omni(batch))]:
    log_loss = torch.nn.functional.binary_cross_entropy(preds.clamp(1e-4, 1 - 1e-4), target)
    calibration = ot.functional.proper_calibration_error(preds, target)
    print(f"{name}: log-loss {log_loss:.3f}, proper calibration error {calibration:.3f}")
