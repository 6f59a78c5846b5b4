version: "2"
linters:
  default: standard
  enable: [errorlint, lll, misspell, unconvert, unparam]
  settings:
    lll:
      line-length: 120
      tab-width: 4
    misspell:
      ignore-rules: [ect, lenght] # an ECN codepoint, and the typo that tests feed the config
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
