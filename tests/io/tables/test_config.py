import pytest

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.config import Choices, Range, format_config, read_config
from semikhorn_dist.settings import Settings


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "config.toml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "config.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_a_word_processor_saves_it(read, encoding):
    config = read("# Réglages\r\nMethod =\u00a0“Paper”\r\nlatent-scale = 2\r\n", encoding)
    assert config.values == {"method": "paper", "latent_scale": 2.0}


def test_search_spaces(read):
    config = read('[search]\nperplexity = [5, 50]\nnorm = ["l1", "l2"]\nrestarts = [1, 2, 4]\n')
    assert config.search == {
        "perplexity": Range(5, 50),
        "norm": Choices(("l1", "l2")),
        "restarts": Choices((1, 2, 4)),
    }


def test_written_settings_read_back_exactly(read):
    settings = Settings(method="paper", perplexity=100 / 7, latent_scale=1e-9 / 3)
    assert Settings(**read(format_config(settings, "Trial 3\nof 20")).values) == settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("perplexty = 8", "'perplexty'. Did you mean 'perplexity'"),
        ("[search]\nperplexty = [5, 8]", "Did you mean 'perplexity'"),
        ("[options]\nseed = 1", r"only tables are \[search\] and"),
        ("seed = 1\nperplexity = 8,5\n", "line 2.*'perplexity = 8,5'"),
        ("method = paper", "words in quotes"),
        ("seed = 1\nSeed = 2", "given twice"),
        ("seed = true", "needs a number"),
        ("perplexity = 0.5", "0.5.*greater than 1"),
        ("perplexity = nan", "finite"),
        ("[search]\nperplexity = [0, 8]", "greater than 1"),
        ("[search]\nperplexity = [9, 8]", "low end"),
        ("[search]\nperplexity = 8", r"above \[search\]"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=f"config.toml: .*{message}"):
        read(text)
