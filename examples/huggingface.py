"""A private classifier from raw text, saved as a Hugging Face model that needs no torchdpreg."""

import random

from datasets import Dataset
from transformers import AutoModelForSequenceClassification, AutoTokenizer, pipeline

from torchdpreg import PrivateLogisticRegression

NAME, CLASSES = "sentence-transformers/all-MiniLM-L6-v2", ["negative", "positive"]

# Made-up reviews. In your own program, use load_dataset.
THINGS = ["film", "plot", "cast", "music", "ending", "script"]
MOODS = (["bad", "dull", "awful", "boring"], ["good", "great", "lovely", "wonderful"])
labels = [i % 2 for i in range(500)]
texts = [f"{random.choice(MOODS[y])} {random.choice(THINGS)}" for y in labels]
reviews = Dataset.from_dict({"text": texts, "label": labels})

tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForSequenceClassification.from_pretrained(NAME, id2label=dict(enumerate(CLASSES)))

# So few rows need a large epsilon. With thousands, take 1.
head = PrivateLogisticRegression(epsilon=8.0)
head.fit(tokenizer(list(reviews["text"]), truncation=True), reviews["label"], backbone=model.bert)
print(head.report())

model.classifier = head.to_linear(per_class=True)
model.save_pretrained("private-classifier")
tokenizer.save_pretrained("private-classifier")

classify = pipeline("text-classification", "private-classifier")
for text in ("a wonderful story", "an awful story"):
    print(f"{text}: {classify(text)[0]['label']}")
