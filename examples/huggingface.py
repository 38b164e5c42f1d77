"""A private classifier on a Hugging Face dataset, collator and model. Nothing is downloaded."""

import random

from datasets import Dataset
from torch.utils.data import DataLoader
from transformers import BertConfig, BertModel, BertTokenizerFast, DataCollatorWithPadding, set_seed

from torchdpreg import PrivateLogisticRegression

# A tiny model with random weights, and made-up reviews. In your own program, use
# AutoTokenizer.from_pretrained, AutoModel.from_pretrained and load_dataset.
set_seed(0)
MOODS = (["bad", "dull", "slow"], ["good", "fun", "great"])
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "film", "plot", *MOODS[0], *MOODS[1]]
tokenizer = BertTokenizerFast(vocab={word: i for i, word in enumerate(WORDS)})
sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
model = BertModel(BertConfig(vocab_size=len(WORDS), num_hidden_layers=1, **sizes))
labels = [random.randrange(2) for _ in range(2500)]
texts = [" ".join(["film", *random.choices(MOODS[y], k=random.randint(2, 6))]) for y in labels]

reviews = Dataset.from_dict({"text": texts, "label": labels})
reviews = reviews.map(lambda rows: tokenizer(rows["text"]), batched=True, remove_columns="text")
collator = DataCollatorWithPadding(tokenizer)
train = DataLoader(reviews.select(range(2000)), batch_size=256, collate_fn=collator)


def pooled(**batch):
    return model(**batch).last_hidden_state[:, 2]


head = PrivateLogisticRegression(epsilon=1.0).fit(train, backbone=pooled)
print(head.report())

model.eval()
test = collator(list(reviews.select(range(2000, 2500))))
truth = test.pop("labels")
print(f"Held-out accuracy: {(head.predict(pooled(**test)) == truth).float().mean():.2f}")
