from numba.core import caching

from abcel.likelihoods.compilation import kernel


def test_kernels_work_where_nothing_can_be_cached(monkeypatch):
    def refuse(self):
        raise PermissionError

    for name in ("UserProvided", "InTree", "UserWide"):
        locator = getattr(caching, f"{name}CacheLocator", None)
        locator = locator or getattr(caching, f"_{name}CacheLocator")
        monkeypatch.setattr(locator, "ensure_cache_path", refuse)

    @kernel
    def double(x):
        return 2 * x

    assert double(2) == 4
    assert double.stats.cache_path is None
