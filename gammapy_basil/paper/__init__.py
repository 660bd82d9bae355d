"""D'Amico et al. (2021) for one On/Off measurement, integrated exactly.

| In the paper | Here |
|---|---|
| The likelihood of s and b, with each event's likelihood ratio | `marginal.log_likelihood` |
| Its integral over b, which is the PDF of s | `marginal.Marginal` |
| The PMF of N_s, and its combinatorial term C | `pmf.signal_count_pmf` |

`onoff.OnOffPosterior` shows them to users. Flux points come from the package ``engine``, which
gives the same for this case.
"""
