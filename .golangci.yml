version: "2"
linters:
  default: standard
  enable: [errorlint, misspell, unconvert, unparam]
  settings:
    misspell:
      ignore-rules: [ect, lenght] # an ECN codepoint, and the typo that tests feed the config
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
